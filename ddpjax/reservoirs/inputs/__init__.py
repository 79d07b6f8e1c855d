"""From files to tables to dated series in the model's units. It knows nothing of reservoirs."""
