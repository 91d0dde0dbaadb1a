"""Portal images taken in air: the panel's kernel, conversion to fluence, and matching images to beams."""
