"""The grid operator's limit on what the cars import, as under Germany's §14a EnWG."""
