"""Says what a record shows. `judge` has the theory of operation. It never imports the arbiter or the regulator."""
