from typing import Any

ON_SKELETON: int
Cells: Any
Blocks: Any
Patches: Any
Relations: Any
Multifrontal: Any
ComplexMultifrontal: Any

def run_arithmetic(code: Any, numbers: Any, rows: Any, count: int) -> None: ...
def symmetric(D: Any) -> bool: ...
def semidefinite(D: Any) -> bool: ...
