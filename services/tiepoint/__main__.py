from tiepoint.cli.app import main

main()
