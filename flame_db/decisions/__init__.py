"""What follows an estimate: how sure it is, for whom it holds, and whether it has changed. All read a stored run."""
