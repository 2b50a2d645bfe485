"""The paper's theory as something to run."""
