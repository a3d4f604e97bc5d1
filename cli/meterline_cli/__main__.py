from meterline_cli.main import main

main()
