"""What a figure would print on top of other text, or past its edge."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.path import Path
from matplotlib.transforms import Affine2D


def printed(figure):
    """Each line of text that reaches the renderer, with the outline of its ink in pixels."""
    found = []

    class Recorder(RendererAgg):
        def draw_text(self, gc, x, y, text, font, angle, ismath=False, mtext=None):
            width, height, descent = self.get_text_width_height_descent(text, font, ismath)
            box = Affine2D().scale(width, height).translate(0, -descent)
            placed = box.rotate_deg(angle).translate(x, self.height - y)
            found.append((text, Path.unit_rectangle().transformed(placed)))

    figure.draw(Recorder(*FigureCanvasAgg(figure).get_width_height(), figure.dpi))
    return found


def misprints(figure):
    lines, page = printed(figure), figure.bbox.padded(1.5)
    assert lines
    cut = [text for text, box in lines if not all(page.contains(*at) for at in box.vertices)]
    pairs = itertools.combinations(lines, 2)
    return cut + [(a, b) for (a, one), (b, other) in pairs if one.intersects_path(other)]
