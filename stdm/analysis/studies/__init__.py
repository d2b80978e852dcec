"""The paper's studies: how A changes between periods, and checks of a fit."""
