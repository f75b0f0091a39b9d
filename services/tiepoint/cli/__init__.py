"""The `tiepoint` command. Each subcommand imports what it needs when it runs, so that starting stays quick."""
