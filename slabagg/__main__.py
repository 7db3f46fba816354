from slabagg.cli import main

main()
