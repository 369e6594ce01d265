from bitcharge.ev_client.wallbox.simulator.cli import main

main()
