from jiq_cli.main import main

main()
