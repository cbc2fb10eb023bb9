from jaxfit.cli.main import main

main()
