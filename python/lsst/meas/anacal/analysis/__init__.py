"""From the object table to maps, profiles, correlation functions and their plots."""
