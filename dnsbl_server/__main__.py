from dnsbl_server.cli import main

main()
