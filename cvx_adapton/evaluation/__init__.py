"""Noise, simulation, comparators and regret: the only code that holds both a plant and a learner."""
