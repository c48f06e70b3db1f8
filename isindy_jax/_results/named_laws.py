"""The laws that have a common name. `common_names` recognises them, and takes the first that fits.

`u` and `w` are inputs, `t` is time, and the left sides are the states.
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class NamedLaw:
    """A family of equations.

    Attributes:
        name: In which `{driven}` is a word that applies if there is an input or a forcing.
        expanded: Sums of terms, each of which begins with its coefficient. Any other parameter
            is positive.
        formula: The usual form, if it is another.
        usual: `name = expression; ...` for the formula's parameters that `expanded` lacks, and
            for others that people quote. A state stands for its start.
        signed: The coefficients that may be negative.
        optional: Those that may be zero.
        where: `expression; ...`, which must be positive along the record.
    """

    name: str
    expanded: str
    formula: str = ""
    usual: str = ""
    signed: str = ""
    optional: str = ""
    where: str = ""


def _driven(name: str, expanded: str, formula: str = "", usual: str = "", **more: str) -> NamedLaw:
    """With an input and a periodic forcing, either or neither, added to its last equation."""
    drive = " + B*u(t - delay) + F*sin(W*t) + G*cos(W*t)"
    more |= {key: f"{more.get(key, '')} B F G" for key in ("signed", "optional")}
    return NamedLaw("{driven}" + name, expanded + drive, formula and formula + drive, usual, **more)


_RELAXING = {"formula": "x' = k*(x_inf - x)", "usual": "x_inf = s/k; tau = 1/k"}
_LOGISTIC = "x' = r*x*(1 - x/K)"
_SPRING = "omega = sqrt(a); x_eq = s/a; period = 2*pi/sqrt(a)"
_DAMPED = "omega = sqrt(a); zeta = c/(2*sqrt(a)); x_eq = s/a"
_STAGES = "tau1 = (c + sqrt(c^2 - 4*a))/(2*a); tau2 = 2/(c + sqrt(c^2 - 4*a)); x_eq = s/a"
_SIR = "S' = -beta*S*I; I' = c*S*I - gamma*I"

_GROWTH = (
    NamedLaw("constant rate", "x' = k", signed="k"),
    NamedLaw("exponential growth", "x' = r*x", usual="doubling_time = log(2)/r"),
    NamedLaw("exponential decay", "x' = -k*x", usual="half_life = log(2)/k"),
    NamedLaw(
        "von Bertalanffy growth or Newton's warming",
        "x' = s - k*x",
        **_RELAXING,
        where="x; s - k*x",
    ),
    NamedLaw("Newton's cooling", "x' = s - k*x", **_RELAXING, signed="s"),
    NamedLaw("logistic growth", "x' = r*x - b*x^2", _LOGISTIC, "K = r/b", where="x"),
    NamedLaw(
        "logistic growth with harvest",
        "x' = r*x - b*x^2 - H",
        _LOGISTIC + " - H",
        "K = r/b",
        # Without an equilibrium it is any parabola below zero, which stands in for many decays.
        where="x; r^2 - 4*b*H",
    ),
    NamedLaw(
        "logistic growth with inflow",
        "x' = r*x - b*x^2 + s",
        _LOGISTIC + " + s",
        "K = r/b",
        where="x",
    ),
    NamedLaw(
        "Allee effect",
        "x' = -r*x + b*x^2 - c*x^3",
        "x' = r*x*(x/A - 1)*(1 - x/K)",
        "A = 2*r/(b + sqrt(b^2 - 4*r*c)); K = (b + sqrt(b^2 - 4*r*c))/(2*c)",
        where="x; b^2 - 4*r*c",
    ),
    NamedLaw(
        "Gompertz growth",
        "x' = a*x - r*x*log(x)",
        "x' = r*x*log(K/x)",
        "K = exp(a/r)",
        signed="a",
        optional="a",
        where="x",
    ),
    NamedLaw(
        "Richards growth",
        "x' = r*x - b*x^n",
        "x' = r*x*(1 - (x/K)^nu)",
        "K = (r/b)^(1/(n - 1)); nu = n - 1",
        where="x; n - 1",
    ),
    NamedLaw(
        "von Bertalanffy growth",
        "x' = a*x^m - b*x",
        usual="x_inf = (a/b)^(1/(1 - m))",
        where="x; 1 - m",
    ),
    NamedLaw("power-law growth", "x' = r*x^p", where="x"),
    NamedLaw(
        "spruce budworm model",
        "x' = r*x - b*x^2 - B*x^2/(A^2 + x^2)",
        _LOGISTIC + " - B*x^2/(A^2 + x^2)",
        "K = r/b",
        where="x",
    ),
)

_KINETICS = (
    NamedLaw("second-order reaction or drag", "x' = -k*x^2", where="x"),
    _driven("quadratic drag", "x' = g - k*x*abs(x)", signed="g", optional="g"),
    NamedLaw("Torricelli's law", "x' = s + B*u(t - delay) - k*sqrt(x)", optional="s B", where="x"),
    NamedLaw("power-law decay", "x' = -k*x^n", where="x"),
    NamedLaw("Michaelis-Menten", "x' = -Vmax*x/(Km + x)", where="x"),
    NamedLaw(
        "Michaelis-Menten with supply",
        "x' = s + B*u(t - delay) - Vmax*x/(Km + x)",
        optional="s B",
        where="x",
    ),
    NamedLaw("Hill kinetics", "x' = s + B*u - Vmax*x^n/(K^n + x^n)", optional="s B", where="x"),
    NamedLaw("Hill activation", "x' = s + Vmax*x^n/(K^n + x^n) - k*x", optional="s", where="x"),
    NamedLaw("Hill repression", "x' = Vmax/(1 + (x/K)^n) - k*x", where="x"),
    NamedLaw("first-order conversion", "x' = -k*x; y' = c*x", where="x"),
    NamedLaw("second-order reaction", "x' = -k1*x*y; y' = -k2*x*y", where="x; y"),
    NamedLaw("Michaelis-Menten", "x' = -Vmax*x/(Km + x); y' = c*x/(Km + x)", where="x"),
)

_LAGS = (
    NamedLaw(
        "first-order lag",
        "x' = s - k*x + b*u(t - delay) + c*w(t - delay2)",
        "x' = (gain*u(t - delay) + gain2*w(t - delay2) + x_eq - x)/tau",
        "gain = b/k; gain2 = c/k; x_eq = s/k; tau = 1/k",
        signed="s b c",
        optional="s c",
    ),
    NamedLaw(
        "second-order lag",
        "x'' = s - a*x - c*x' + b*u(t - delay)",
        "x'' = omega^2*(gain*u(t - delay) + x_eq - x) - 2*zeta*omega*x'",
        _DAMPED + "; gain = b/a",
        signed="s b",
        optional="s",
        where="4*a - c^2",
    ),
    NamedLaw(
        "two first-order stages",
        "x'' = s - a*x - c*x' + b*u(t - delay)",
        "x'' = (gain*u(t - delay) + x_eq - x - (tau1 + tau2)*x')/(tau1*tau2)",
        _STAGES + "; gain = b/a",
        signed="s b",
        optional="s b",
        where="c^2 - 4*a",
    ),
    NamedLaw(
        "two first-order stages",
        "x' = s1 + b*u(t - delay) - k1*x; y' = s2 + c*x - k2*y",
        usual="tau1 = 1/k1; tau2 = 1/k2; gain = b*c/(k1*k2)",
        signed="s1 s2 b c",
        optional="s1 s2 b",
    ),
    NamedLaw(
        "two tanks in cascade",
        "x' = s + B*u(t - delay) - k1*sqrt(x); y' = c*sqrt(x) - k2*sqrt(y)",
        optional="s B",
        where="x; y",
    ),
)

_MECHANICS = (
    NamedLaw("constant acceleration", "x'' = g", signed="g"),
    NamedLaw("linear drag", "x'' = g - k*x'", signed="g", optional="g"),
    NamedLaw("quadratic drag", "x'' = g - k*x'*abs(x')", signed="g", optional="g"),
    _driven(
        "harmonic oscillator",
        "x'' = s - a*x",
        "x'' = -omega^2*(x - x_eq)",
        _SPRING,
        signed="s",
        optional="s",
    ),
    _driven(
        "damped oscillator",
        "x'' = s - a*x - c*x'",
        "x'' = -omega^2*(x - x_eq) - 2*zeta*omega*x'",
        _DAMPED,
        signed="s",
        optional="s",
    ),
    _driven(
        "oscillator with quadratic drag",
        "x'' = s - a*x - c*x' - k*x'*abs(x')",
        "x'' = -omega^2*(x - x_eq) - c*x' - k*x'*abs(x')",
        _SPRING,
        signed="s",
        optional="s c",
    ),
    _driven("Coulomb friction", "x'' = s - c*x' - f*sign(x')", signed="s", optional="s c"),
    _driven(
        "oscillator with Coulomb friction",
        "x'' = s - a*x - c*x' - f*sign(x')",
        "x'' = -omega^2*(x - x_eq) - c*x' - f*sign(x')",
        _SPRING,
        signed="s",
        optional="s c",
    ),
    _driven(
        "Duffing oscillator",
        "x'' = -alpha*x - beta*x^3 - delta*x'",
        signed="alpha beta",
        optional="alpha delta",
        where="max(alpha, beta)",
    ),
    _driven(
        "Van der Pol oscillator",
        "x'' = mu*x' - b*x^2*x' - a*x",
        "x'' = mu*(1 - (x/A)^2)*x' - omega^2*x",
        "A = sqrt(mu/b); omega = sqrt(a)",
    ),
    _driven(
        "Rayleigh oscillator",
        "x'' = mu*x' - b*x'^3 - a*x",
        "x'' = mu*(1 - (x'/V)^2)*x' - omega^2*x",
        "V = sqrt(mu/b); omega = sqrt(a)",
    ),
    _driven(
        "pendulum",
        "x'' = s - a*sin(n*x) - c*x' - k*x'*abs(x')",
        "x'' = s - omega^2*sin(n*x)/n - c*x' - k*x'*abs(x')",
        "omega = sqrt(a*n)",
        signed="s",
        optional="s c k",
    ),
    _driven(
        "pendulum with Coulomb friction",
        "x'' = -a*sin(n*x) - c*x' - k*x'*abs(x') - f*sign(x')",
        "x'' = -omega^2*sin(n*x)/n - c*x' - k*x'*abs(x') - f*sign(x')",
        "omega = sqrt(a*n)",
        optional="c k",
    ),
)

_POPULATIONS = (
    NamedLaw("Lotka-Volterra", "x' = alpha*x - beta*x*y; y' = delta*x*y - gamma*y", where="x; y"),
    NamedLaw(
        "Lotka-Volterra with logistic prey",
        "x' = r*x - b*x^2 - beta*x*y; y' = delta*x*y - gamma*y",
        _LOGISTIC + " - beta*x*y; y' = delta*x*y - gamma*y",
        "K = r/b",
        where="x; y",
    ),
    NamedLaw(
        "Lotka-Volterra competition",
        "x' = r1*x - b1*x^2 - c1*x*y; y' = r2*y - b2*y^2 - c2*x*y",
        "x' = r1*x*(1 - (x + a12*y)/K1); y' = r2*y*(1 - (y + a21*x)/K2)",
        "K1 = r1/b1; K2 = r2/b2; a12 = c1/b1; a21 = c2/b2",
        where="x; y",
    ),
    NamedLaw(
        "Rosenzweig-MacArthur",
        "x' = r*x - b*x^2 - a*x*y/(H + x); y' = c*x*y/(H + x) - m*y",
        _LOGISTIC + " - a*x*y/(H + x); y' = e*a*x*y/(H + x) - m*y",
        "K = r/b; e = c/a",
        where="x; y",
    ),
    NamedLaw(
        "Monod growth",
        "x' = mu_max*x*y/(Ks + y) - k*x; y' = s - D*y - c*x*y/(Ks + y)",
        "x' = mu_max*x*y/(Ks + y) - k*x; y' = s - D*y - mu_max*x*y/(Y*(Ks + y))",
        "Y = mu_max/c",
        optional="k s D",
        where="x",
    ),
    NamedLaw("SIR epidemic", _SIR, usual="R0 = c*S/gamma", where="S; I"),
    NamedLaw("SIR epidemic", _SIR + "; R' = d*I", usual="R0 = c*S/gamma", where="S; I"),
)

NAMED_LAWS = (*_GROWTH, *_LAGS, *_KINETICS, *_MECHANICS, *_POPULATIONS)
