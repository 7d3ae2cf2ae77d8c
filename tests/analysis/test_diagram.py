import itertools

import numpy as np
import pytest

import jaxepi as je
from jaxepi.analysis.flow_graph import probe_state
from jaxepi.core.equations import structure
from jaxepi.report.diagram import diagram_size, plot_flows
from jaxepi.report.style import panels


@pytest.mark.parametrize("name", [*je.models.__all__, "Dengue", "TwoStrains"])
def test_every_flow_is_named_and_no_text_overlaps(name, own):
    kind = getattr(je.models, name, None) or getattr(own, name)
    model = kind(contacts=np.eye(3)) if name == "AgeSEIR" else kind()
    figure, (ax,) = panels(size=diagram_size(model))
    plot_flows(model, ax=ax)
    figure.draw_without_rendering()
    words = {text.get_text() for text in ax.texts}
    assert words >= {*model.compartments, *structure(model, probe_state(model))}
    assert name != "Dengue" or words >= {"by Iv", "by Ih"}
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.containsx(box.x1) and figure.bbox.containsy(box.y0) for box in boxes)
