from dnsbl_server.dropin.main import main as main
