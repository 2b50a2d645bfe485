# For problems that have their own loss.
{}
