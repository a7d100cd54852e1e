"""Plants, the controller's model of a plant, references and the closed loop."""
