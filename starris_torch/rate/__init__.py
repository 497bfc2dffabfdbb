"""What a design achieves: the rates that give its SINRs, and the objectives made of them."""
