"""The experiments of the exp-NUM paper. docs/paper.md sets its claims beside their results."""
