"""The example studies and small reference tables that ship in the wheel."""
