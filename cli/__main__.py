from qarma.cli.main import main

main()
