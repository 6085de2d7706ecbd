"""What can be told from the code of a factor without running it."""

import ast
import math
from collections.abc import Collection
from dataclasses import dataclass

from .syntax import bare_column


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Methods and functions whose value in one row depends on other rows.
_ACROSS_ROWS = _words(
    "all any argmax argmin argsort average bfill corr count cov cummax cummin cumprod cumsum diff "
    "duplicated ewm expanding factorize ffill gradient groupby idxmax idxmin interpolate kurt len "
    "max mean median min mode nanmax nanmean nanmedian nanmin nanpercentile nanquantile nanstd "
    "nansum nanvar nunique pct_change percentile prod ptp qcut quantile rank rankdata roll rolling "
    "sem shift skew sort sort_values sorted std sum unique value_counts var zscore"
)
_OF_MISSING_VALUES = _words(
    "combine_first fillna fmax fmin isfinite isna isnan isnull nan_to_num nanmax nanmean nanmin "
    "nansum notna notnull bfill ffill interpolate"
)


@dataclass(frozen=True)
class Usage:
    """What the code of one factor refers to."""

    values: tuple[str, ...]
    functions: tuple[str, ...]
    reads_text: bool
    """Whether the code treats its inputs as labels: C(g), g == 'a', g.str, g.dt."""


def usage(code: str) -> Usage:
    """The names in a factor's code."""
    column = bare_column(code)
    if column is not None:
        return Usage((column,), (), False)
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except (SyntaxError, ValueError):
        remedy = "Join terms with '+', and quote a name with spaces or signs as Q('my column')."
        if "^" in code:
            remedy = "Write a power as I(x**2)."
        raise ValueError(f"Cannot read the term {code!r} in the formula. {remedy}") from None
    if any(
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.BitXor)
        and isinstance(node.right, ast.Constant)
        for node in nodes
    ):
        raise ValueError(f"In {code!r}, '^' is Python's exclusive or. Write a power as I(x**2).")
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {node.func: node.func.id for node in calls if isinstance(node.func, ast.Name)}
    quoted = {
        argument: str(argument.value)
        for node in calls
        for argument in node.args
        if getattr(node.func, "id", "") == "Q" and isinstance(argument, ast.Constant)
    }
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    values = [node.id for node in names if node.id not in local] + list(quoted.values())
    options = {node.value for node in nodes if isinstance(node, ast.keyword)}
    reads_text = bool({"C", "Categorical"} & set(called.values())) or any(
        (
            isinstance(node, ast.Constant)
            and isinstance(node.value, str)
            and node not in quoted
            and node not in options
        )
        or getattr(node, "attr", "") in ("str", "dt", "cat", "map", "Categorical", "to_datetime")
        for node in nodes
    )
    return Usage(tuple(dict.fromkeys(values)), tuple(dict.fromkeys(called.values())), reads_text)


def _nodes(code: str) -> list[ast.AST]:
    return [] if bare_column(code) is not None else list(ast.walk(ast.parse(code, mode="eval")))


def _last_name(node: ast.AST) -> str:
    return getattr(node, "attr", None) or getattr(node, "id", "")


def mentions_missing_values(code: str) -> bool:
    """Whether the code says what becomes of missing values, as x.fillna(0) does."""
    return any(_last_name(node) in _OF_MISSING_VALUES for node in _nodes(code))


def reads_categories(code: str) -> bool:
    """Whether the code may depend on the order of categories, as g.cat.codes and g > 'a' do."""
    ordering = ast.Lt | ast.LtE | ast.Gt | ast.GtE
    return any(isinstance(n, ordering) or _last_name(n) in ("cat", "codes") for n in _nodes(code))


def reads_other_rows(code: str, columns: Collection[str]) -> bool:
    """Whether the code applies a known summary, such as a mean or a rank, to a column."""

    def is_column(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in columns
        # A list of columns, as in np.max([x, z], 0), is summarized within each row.
        if isinstance(node, ast.List | ast.Tuple | ast.ListComp | ast.GeneratorExp):
            return False
        if isinstance(node, ast.Call) and _last_name(node.func) == "Q":
            return True
        return any(map(is_column, ast.iter_child_nodes(node)))

    for node in _nodes(code):
        if isinstance(node, ast.Attribute) and node.attr == "codes":
            if "astype('category')" in ast.unparse(node) and is_column(node):
                return True
        elif isinstance(node, ast.Call) and _last_name(node.func) in _ACROSS_ROWS:
            owner = getattr(node.func, "value", None)
            subjects = node.args[:1] if owner is None else [owner, *node.args[:1]]
            may_be_within_rows = (
                any(option.arg == "axis" for option in node.keywords)
                or any(getattr(argument, "value", None) == 1 for argument in node.args)
                or (owner is not None and _last_name(owner) in ("str", "dt"))
                # Under such a name the caller may have a function of their own.
                or (owner is None and _last_name(node.func) not in ("len", "max", "min", "sum"))
            )
            if not may_be_within_rows and any(map(is_column, subjects)):
                return True
    return False


def stated_width(code: str) -> int:
    """The number of columns of a spline whose df is written out; 1 for all else."""

    def width(node: ast.AST) -> int:
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            return 1
        if node.func.id == "te":
            return math.prod(map(width, node.args))
        stated = node.args[1:2] + [option.value for option in node.keywords if option.arg == "df"]
        df = getattr(stated[0], "value", 1) if stated and node.func.id in ("bs", "cr", "cc") else 1
        return df if isinstance(df, int) else 1

    return 1 if bare_column(code) is not None else width(ast.parse(code, mode="eval").body)
