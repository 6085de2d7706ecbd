"""One model class for each family."""

from ..families.beta import Beta
from ..families.beta_binomial import BetaBinomial
from ..families.binomial import Binomial
from ..families.double_poisson import DoublePoisson
from ..families.gamma import Gamma
from ..families.inverse_gaussian import InverseGaussian
from ..families.lognormal import LogNormal
from ..families.lognormal_mean import LogNormalMean
from ..families.negative_binomial import NegativeBinomial
from ..families.normal import Normal
from ..families.poisson import Poisson
from ..families.simplex import Simplex
from ..families.student_t import StudentT
from ..families.tweedie import Tweedie
from ..families.von_mises import VonMises
from ..families.weibull import Weibull
from .joint import JointModel


class NormalModel(JointModel):
    r"""Normal; the parameters are those of :class:`JointModel`.

    .. math::

        y \sim N(\mu, \phi)

    The default link is the identity.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).normal(2, 3, 5000)
    >>> result = jdm.NormalModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    2.0 8.92
    """

    _family = Normal()


class GammaModel(JointModel):
    r"""Gamma; the parameters are those of :class:`JointModel`.

    .. math::

        f(y) = \frac{(k y/\mu)^k e^{-k y/\mu}}{y\,\Gamma(k)}, \quad k = 1/\phi

    The variance is :math:`\phi\mu^2`, and the default link is the log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).gamma(4, 0.5, 5000)
    >>> result = jdm.GammaModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    2.0 0.25
    """

    _family = Gamma()


class InverseGaussianModel(JointModel):
    r"""Inverse Gaussian; the parameters are those of :class:`JointModel`.

    .. math::

        f(y) = (2\pi\phi y^3)^{-1/2} \exp\left(-\frac{(y - \mu)^2}{2\phi\mu^2 y}\right)

    The variance is :math:`\phi\mu^3`, and the default link is the log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).wald(2, 5, 5000)
    >>> result = jdm.InverseGaussianModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    2.0 0.20
    """

    _family = InverseGaussian()


class LogNormalModel(JointModel):
    r"""Lognormal, by its median; the parameters are those of :class:`JointModel`.

    .. math::

        \log y \sim N(\log\mu, \phi)

    :math:`\mu` is the median, and the default link is the log. ``predict`` gives the mean,
    :math:`\mu e^{\phi/2}`.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).lognormal(0, 0.7, 5000)
    >>> result = jdm.LogNormalModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    1.3 0.49
    """

    _family = LogNormal()


class LogNormalMeanModel(JointModel):
    r"""Lognormal, by its mean; the parameters are those of :class:`JointModel`.

    .. math::

        \log y \sim N(\log\mu - v/2, v), \quad v = \log(1 + \phi)

    :math:`\mu` is the mean and the variance is :math:`\phi\mu^2`. The default link is the log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).lognormal(0, 0.7, 5000)
    >>> result = jdm.LogNormalMeanModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    1.3 0.62
    """

    _family = LogNormalMean()


class VonMisesModel(JointModel):
    r"""Von Mises; the parameters are those of :class:`JointModel`.

    .. math::

        f(y) = \frac{\exp(\kappa \cos(y - \mu))}{2\pi I_0(\kappa)}, \quad \kappa = 1/\phi

    Angles are in radians. By default :math:`\mu = \beta_0 + 2\arctan(x'\beta)`, so the fit depends
    on the origin of the covariates; :math:`\beta_0` is reported in :math:`[-\pi, \pi)`.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).vonmises(3, 5, 5000)
    >>> result = jdm.VonMisesModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    3.0 0.20
    """

    _family = VonMises()


class SimplexModel(JointModel):
    r"""Simplex; the parameters are those of :class:`JointModel`.

    .. math::

        f(y) = (2\pi\phi y^3 (1-y)^3)^{-1/2}
        \exp\left(-\frac{(y - \mu)^2}{2\phi y (1-y) \mu^2 (1-\mu)^2}\right)

    For proportions strictly between 0 and 1. The default link is the logit.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).beta(30, 70, 5000)
    >>> result = jdm.SimplexModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    0.3 0.22
    """

    _family = Simplex()


class NegativeBinomialModel(JointModel):
    r"""Negative binomial; the parameters are those of :class:`JointModel`.

    .. math::

        P(y) = \frac{\Gamma(y + k)}{\Gamma(k)\,y!}
        \frac{k^k \mu^y}{(k + \mu)^{k + y}}, \quad k = 1/\phi

    The variance is :math:`\mu + \phi\mu^2`, and the default link is the log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).negative_binomial(2, 0.4, 5000)
    >>> result = jdm.NegativeBinomialModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.2f} {result.predict(which='dispersion')[0]:.2f}")
    3.05 0.49
    """

    _family = NegativeBinomial()


class BetaModel(JointModel):
    r"""Beta; the parameters are those of :class:`JointModel`.

    .. math::

        y \sim \mathrm{Beta}(\mu/\phi, (1 - \mu)/\phi)

    :math:`\phi` is the reciprocal of the precision, so the variance is
    :math:`\mu(1-\mu)\phi/(1+\phi)`. The default link is the logit.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).beta(3, 7, 5000)
    >>> result = jdm.BetaModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    0.3 0.10
    """

    _family = Beta()


class StudentTModel(JointModel):
    r"""Student's t; the parameters are those of :class:`JointModel`.

    .. math::

        y = \mu + \sqrt{\phi}\, t_\nu

    ``df=`` fixes :math:`\nu`; with None it is estimated, as ``shape.df``; with terms or a design
    matrix, :math:`\log\nu` is regressed on those. The variance is :math:`\phi\nu/(\nu - 2)` for
    :math:`\nu > 2`. The default link is the identity.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = 2 + np.random.default_rng(0).standard_t(4, 5000)
    >>> result = jdm.StudentTModel(y, np.ones(5000), df=4).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    2.0 0.95
    """

    _family = StudentT()


class TweedieModel(JointModel):
    r"""Tweedie; the parameters are those of :class:`JointModel`.

    .. math::

        y = \sum_{j=1}^N G_j, \quad N \sim \mathrm{Poisson}\left(\frac{\mu^{2-p}}{(2-p)\phi}\right),
        \quad G_j \sim \mathrm{Gamma}\left(\frac{2-p}{p-1},\ \phi(p-1)\mu^{p-1}\right)

    The summands have that shape and scale, so the variance is :math:`\phi\mu^p`, and y is 0 when
    N is. ``power=`` fixes :math:`p` between 1 and 2; with
    None it is estimated between 1.01 and 1.99, as ``shape.power``. The default link is the log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> summands = np.random.default_rng(1).poisson(2, 5000)
    >>> y = np.random.default_rng(0).gamma(summands, 0.5)
    >>> result = jdm.TweedieModel(y, np.ones(5000), power=1.5).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='dispersion')[0]:.2f}")
    1.0 1.03
    """

    _family = Tweedie()


class WeibullModel(JointModel):
    r"""Weibull; the parameters are those of :class:`JointModel`.

    .. math::

        P(Y > y) = \exp\left(-(y/\mu)^k\right), \quad k = 1/\sqrt\phi

    :math:`\mu` is the scale, and the default link is the log. ``predict`` gives the mean,
    :math:`\mu\,\Gamma(1 + \sqrt\phi)`.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).weibull(2, 5000)
    >>> result = jdm.WeibullModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='var')[0]:.1f}")
    0.9 0.2
    """

    _family = Weibull()


class PoissonModel(JointModel):
    r"""Poisson; the parameters are those of :class:`JointModel`.

    .. math::

        P(y) = \mu^y e^{-\mu} / y!

    It has no dispersion part. The default link is the log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).poisson(2, 5000)
    >>> result = jdm.PoissonModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='var')[0]:.1f}")
    2.0 2.0
    """

    _family = Poisson()


class DoublePoissonModel(JointModel):
    r"""Efron's double Poisson; the parameters are those of :class:`JointModel`.

    .. math::

        P(y) \propto \frac{y^y e^{-y}}{y!} \exp\left(-\frac{y \log(y/\mu) - y + \mu}{\phi}\right)

    It is normalized exactly. The mean is near :math:`\mu` and the variance near :math:`\phi\mu`, so
    :math:`\phi < 1` is underdispersion; ``predict`` gives the exact ones. The default link is the
    log.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).binomial(8, 0.5, 5000)
    >>> result = jdm.DoublePoissonModel(y, np.ones(5000)).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='var')[0]:.1f}")
    4.0 2.2
    """

    _family = DoublePoisson()


class BinomialModel(JointModel):
    r"""Binomial, with a scaled latent error; the parameters are those of :class:`JointModel`.

    .. math::

        P(\text{success}) = F\left(x'\beta / \sqrt\phi\right)

    F is the inverse of the link, by default the logit. The dispersion part has no intercept. y is
    0 or 1, a boolean, a factor of two levels, or a count of ``trials=``. Shares between 0 and 1
    are fitted by quasi-likelihood.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).binomial(10, 0.3, 5000)
    >>> result = jdm.BinomialModel(y, np.ones(5000), trials=10).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='var')[0]:.1f}")
    3.0 2.1
    """

    _family = Binomial()


class BetaBinomialModel(JointModel):
    r"""Beta-binomial; the parameters are those of :class:`JointModel`.

    .. math::

        y \sim \mathrm{Binomial}(n, p), \quad p \sim \mathrm{Beta}(\mu/\phi, (1 - \mu)/\phi)

    ``trials=`` is :math:`n`. Two trials of a row have the correlation :math:`\phi/(1 + \phi)`. The
    default link is the logit.

    Examples
    --------
    >>> import numpy as np
    >>> import jointdisp as jdm
    >>> y = np.random.default_rng(0).integers(0, 5, 5000)
    >>> result = jdm.BetaBinomialModel(y, np.ones(5000), trials=4).fit()
    >>> print(f"{result.predict()[0]:.1f} {result.predict(which='var')[0]:.1f}")
    2.0 2.0
    """

    _family = BetaBinomial()
