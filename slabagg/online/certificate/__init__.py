"""The best θ in hindsight, bounded from below for the rows exactly as given, and the verdict on a run."""
