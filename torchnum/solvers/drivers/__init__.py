"""The driver, the stages that it runs, and the choice of a method."""
