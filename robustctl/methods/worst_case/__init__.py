"""How bad a given loop can get over its uncertainty: gains, margins and witnesses."""
