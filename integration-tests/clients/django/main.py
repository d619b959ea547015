"""A shop on Django and psycopg 3. Takes the URL of an empty database."""

import io
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from decimal import Decimal
from urllib.parse import urlsplit

import django
from django.conf import settings
from django.core.management import call_command
from django.db import DatabaseError, connection, transaction
from django.db.models import Count, F, Sum, Window
from django.db.models.functions import Rank
from django.utils import timezone

url = urlsplit(sys.argv[1])
database = {"HOST": url.hostname, "PORT": url.port, "USER": url.username, "NAME": url.path[1:]}
contrib = [f"django.contrib.{name}" for name in ("contenttypes", "auth", "sessions", "postgres")]
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", **database}},
    INSTALLED_APPS=[*contrib, "shop"],
    DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
    TIME_ZONE="Europe/Berlin",
)
django.setup()

from django.contrib.auth.models import Permission, User  # noqa: E402
from shop.models import Customer, Order  # noqa: E402


def check(label: str, got: object, expected: object) -> None:
    print(f"{label}: {got}")
    assert got == expected, f"{label}: expected {expected}"


def manage(*arguments: str) -> None:
    output = io.StringIO()
    call_command(*arguments, stdout=output)
    print(output.getvalue())


def sqlstate(action: Callable[[], object]) -> str | None:
    try:
        with transaction.atomic():
            action()
    except DatabaseError as error:
        print(error)
        return error.__cause__.sqlstate
    return None


def in_another_session(action: Callable[[], object]) -> object:
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(action).result()
        finally:
            thread.submit(lambda: connection.close()).result()


def migrations() -> None:
    manage("migrate")
    manage("migrate", "shop", "0001")
    manage("migrate")
    check("migrated data", Customer.objects.get().domain, "example.org")
    user = User.objects.create_user("ada")
    user.user_permissions.set(Permission.objects.filter(codename__endswith="_order"))
    check("permission", User.objects.get().has_perm("shop.change_order"), True)


def writes() -> None:
    bob = Customer.objects.create(
        email="bob@example.com", profile={"plan": {"seats": 3}, "é": None}
    )
    recent = abs(timezone.now() - bob.joined) < timedelta(minutes=10)
    check("defaults", (bob.id, bob.token.version, recent), (2, 4, True))
    check("stored token", Customer.objects.get(token=bob.token).joined == bob.joined, True)
    orders = [Order(customer_id=1 + n % 2, total=n, tags=[f"t{n % 3}"]) for n in range(300)]
    Order.objects.bulk_create(orders, batch_size=100)
    check("bulk ids", [order.id for order in orders] == list(range(1, 301)), True)
    for order in orders[:50]:
        order.total += Decimal("0.25")
    check("bulk update", Order.objects.bulk_update(orders[:50], ["total"]), 50)
    upsert = {"update_conflicts": True, "unique_fields": ["email"], "update_fields": ["domain"]}
    people = [Customer(email=f"{name}@example.com", domain="example.com") for name in ("bob", "cy")]
    check("upsert", [each.id for each in Customer.objects.bulk_create(people, **upsert)], [2, 4])
    with connection.cursor() as cursor:
        with cursor.copy("COPY shop_customer (email, domain, profile) FROM STDIN") as copy:
            copy.write_row(("dee@example.net", "example.net", "{}"))
        check("copied", cursor.rowcount, 1)


def transactions() -> None:
    with transaction.atomic():
        Order.objects.filter(id=1).update(total=F("total") + 1)
        check("unique", sqlstate(lambda: Customer.objects.create(email="cy@example.com")), "23505")
        check("check", sqlstate(lambda: Order.objects.create(customer_id=1, total=-1)), "23514")
        eve, _ = Customer.objects.get_or_create(email="eve@example.org")
    check("after savepoints", (eve.id, Order.objects.get(id=1).total), (7, Decimal("1.25")))
    check("deferred key", sqlstate(lambda: Order.objects.create(customer_id=99, total=1)), "23503")

    def ship_next() -> int:
        with transaction.atomic():
            order = Order.objects.select_for_update(skip_locked=True).filter(shipped=False).first()
            order.shipped = True
            order.save(update_fields=["shipped"])
            return order.id

    def insist() -> str | None:
        return sqlstate(lambda: Order.objects.select_for_update(nowait=True).get(id=1))

    with transaction.atomic():
        Order.objects.select_for_update().get(id=1)
        check("skip locked", in_another_session(ship_next), 2)
        check("nowait", in_another_session(insist), "55P03")
    check("unlocked", ship_next(), 1)


def reads() -> None:
    check("json", Customer.objects.get(profile__plan__seats__gt=2).profile["é"], None)
    check("array", Order.objects.filter(tags__contains=["t1"]).count(), 100)
    check("trigram", Customer.objects.get(email__trigram_word_similar="dee").id, 5)
    spent = Customer.objects.annotate(n=Count("orders"), sum=Sum("orders__total")).filter(n__gt=0)
    ranked = spent.annotate(rank=Window(Rank(), order_by="-sum")).order_by("id")
    expected = [(1, 150, Decimal("22357.25"), 2), (2, 150, Decimal("22506.25"), 1)]
    check("window", list(ranked.values_list("id", "n", "sum", "rank")), expected)
    # Outside a transaction, this is a cursor WITH HOLD.
    check("cursor", sum(order.id for order in Order.objects.iterator(chunk_size=64)), 45150)


def housekeeping() -> None:
    manage("inspectdb", "shop_customer", "shop_order")
    check("cascade", Customer.objects.filter(id=2).delete()[0], 151)
    manage("flush", "--no-input")
    check("restarted identity", Customer.objects.create(email="new@example.org").id, 1)


for step in (migrations, writes, transactions, reads, housekeeping):
    step()
