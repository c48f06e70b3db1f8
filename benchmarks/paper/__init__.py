"""The tables and figures of the paper, with recovery rates over many noise draws."""
