from django.apps import AppConfig


class EventsConfig(AppConfig):
    name = "settlement.events"

    def ready(self) -> None:
        from accounts.security_events import person_changed
        from settlement.events.outbox import emit_person_change

        person_changed.connect(emit_person_change)
