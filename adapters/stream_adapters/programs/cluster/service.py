"""A member's service, whose dashboard may still show subjects that another process has taken."""

from stream_engine.service import Service


class MemberService(Service):
    is_owner = False

    def new_person(self, subject: str, arrived: float | None = None) -> None:
        if self._obeys(subject, "new person"):
            super().new_person(subject, arrived)

    def mark(
        self,
        subject: str,
        label: str,
        t: float | None,
        duration_s: float | None = None,
        arrived: float | None = None,
    ) -> None:
        if self._obeys(subject, "mark"):
            super().mark(subject, label, t, duration_s, arrived)

    def _obeys(self, subject: str, what: str) -> bool:
        if not self.is_owner:
            message = f"the {what} for {subject} is not noted: give it to the shard's owner"
            self.notify("", "standing_by", f"{message}, or send it by MQTT")
        return self.is_owner
