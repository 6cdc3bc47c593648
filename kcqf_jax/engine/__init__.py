"""A model made ready for the methods: checked against its inputs, with vectors throughout, and with trajectories."""
