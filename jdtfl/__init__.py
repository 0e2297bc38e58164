from jdtfl.game.cell import Cell, draw
from jdtfl.game.result import Allocation, Status
from jdtfl.game.solve import solve
from jdtfl.settings import InputError, Settings
