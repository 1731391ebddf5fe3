"""Users choose among these names. The module imports no compiled code, so settings can use it."""

from typing import Literal, TypeAlias

FrameCode: TypeAlias = Literal["ebch:128,120", "ebch:64,57", "ebch:32,26"]
"""Each names the code of a product code's rows and columns. The weakest comes first."""
SoftFormat: TypeAlias = Literal["f32", "i8"]
"""A soft value is a little-endian float of 32 bits, or a signed byte."""
