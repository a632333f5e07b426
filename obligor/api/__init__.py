"""The public functions: they take frames and keywords, and issue what they doubt as `ObligorWarning`."""
