from bitcharge.coordinator.wallbox_simulator.cli import main

main()
