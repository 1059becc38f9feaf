"""What to buy: the cheapest capacity with which the demands fit in every scenario."""
