"""`make bench`. Each module prints its figures beside their bars, and exits with 1 if one is missed."""
