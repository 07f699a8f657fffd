"""The public plots. `name as name` is how a stub says that it passes a name on."""

from mlkedft.plots.molecules import binding_curve as binding_curve
from mlkedft.plots.molecules import convergence as convergence
from mlkedft.plots.molecules import electron_density as electron_density
from mlkedft.plots.molecules import energy_against_electrons as energy_against_electrons
from mlkedft.plots.exact import xc_potential as xc_potential
from mlkedft.plots.motion import modes as modes
from mlkedft.plots.motion import trajectory as trajectory
from mlkedft.plots.paper import density_spread as density_spread
from mlkedft.plots.paper import derivative as derivative
from mlkedft.plots.paper import energy_along as energy_along
from mlkedft.plots.paper import error_against_variance as error_against_variance
from mlkedft.plots.paper import learning_curve as learning_curve
from mlkedft.plots.paper import search_history as search_history
from mlkedft.plots.paper import start_dependence as start_dependence
from mlkedft.plots.paper import validation_errors as validation_errors
from mlkedft.plots.paper import weights as weights
from mlkedft.plots.results import density as density
from mlkedft.plots.results import levels as levels
from mlkedft.plots.scores import inverted_potential as inverted_potential
from mlkedft.plots.scores import pauli_potential as pauli_potential
from mlkedft.plots.scores import scorecard as scorecard
from mlkedft.plots.atoms import radial_density as radial_density
from mlkedft.plots.links import error_density as error_density
