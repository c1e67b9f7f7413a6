"""What the demo, the tests and the fault campaign share. It runs on the sandbox's control host."""
