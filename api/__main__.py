from tickdex.service.cli import main

main()
