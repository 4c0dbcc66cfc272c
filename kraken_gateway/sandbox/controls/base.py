from kraken_gateway.sandbox.faults import FaultControls
from kraken_gateway.sandbox.model.state import FirmState
from kraken_gateway.sandbox.wire.routes import FIRM_ENDPOINTS


class Controls(FaultControls):
    def __init__(self, state: FirmState) -> None:
        super().__init__(state.world, state.line, FIRM_ENDPOINTS)
        self._state, self._settlement = state, state.settlement
