"""Plans, dispatches and watches market services across stations, as a third party of each."""
