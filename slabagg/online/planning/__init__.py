"""What plays on a design: the choice behind `auto`, and a plan for each family of experts."""
