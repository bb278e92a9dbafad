"""What follows a run with a reaction, so that it can be judged afterwards."""
