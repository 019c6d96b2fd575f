"""Lists the benchmarks. It parses their files and imports none, so it needs no extra and no JAX."""

import ast
from pathlib import Path

FOLDER = Path(__file__).parent


def parse(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"))


def summary(module: ast.Module) -> str:
    return (ast.get_docstring(module) or "").partition("\n")[0]


def is_script(module: ast.Module) -> bool:
    tests = (ast.unparse(node.test) for node in module.body if isinstance(node, ast.If))
    return "__name__ == '__main__'" in tests


def main() -> None:
    """A benchmark is a script directly in a group's folder. Other modules, and sub-packages, support them."""
    print("Run these from the checkout. Each file's docstring gives its arguments.")
    for group in sorted(path.parent for path in FOLDER.glob("*/__init__.py")):
        print(f"\n{group.name}: {summary(parse(group / '__init__.py'))}")
        for path in sorted(group.glob("[!_]*.py")):
            if is_script(module := parse(path)):
                print(f"  python -m benchmarks.{group.name}.{path.stem}\n      {summary(module)}")


if __name__ == "__main__":
    main()
