"""Who moves where: flows, and the groups and stages that they join."""
