from dtccli.cli.main import main

main()
