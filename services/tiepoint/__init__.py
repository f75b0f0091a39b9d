"""Tiepoint's services, their runtime, the command line and the test bench."""
