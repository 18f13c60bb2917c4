/* The mistakes with locks that the checker finds though no threads overlap. */
#include "rig.h"

static struct card {
	struct mtx queue, interface;
} cards[2];
static int line;

static void
set_up(void)
{
	(void)DEVICE;
	for (struct card *card = cards; card < cards + 2; card++) {
		mtx_init(&card->queue, "queue", NULL, MTX_DEF);
		mtx_init(&card->interface, "interface", NULL, MTX_DEF);
	}
}

static void
nest(struct mtx *outer, struct mtx *inner)
{
	mtx_lock(outer);
	line = __LINE__ + 1;
	mtx_lock(inner);
	mtx_unlock(inner);
	mtx_unlock(outer);
}

static void
expect_text(void *words, const char *kind, const char *location, const char *text)
{
	(void)kind, (void)location;
	CHECK(strstr(text, words) != NULL);
}

TEST(an_order_holds_for_the_same_locks_of_every_card)
{
	set_up();
	nest(&cards[0].queue, &cards[0].interface);
	nest(&cards[1].queue, &cards[1].interface);
	OK(busdma_sim_findings(NULL, NULL));
	nest(&cards[1].interface, &cards[0].queue);
	FINDING("lock-order", line);
}

TEST(a_ring_of_three_is_told_step_by_step)
{
	struct mtx third;

	set_up();
	mtx_init(&third, "third", NULL, MTX_DEF);
	nest(&cards[0].queue, &cards[0].interface);
	nest(&cards[0].interface, &third);
	nest(&third, &cards[0].queue);
	EQUAL(busdma_sim_findings(expect_text, "`main` took the mutex `interface` at"), 1);
}

TEST(two_locks_with_one_name_are_ordered_by_themselves)
{
	set_up();
	nest(&cards[0].queue, &cards[1].queue);
	nest(&cards[0].queue, &cards[1].queue);
	OK(busdma_sim_findings(NULL, NULL));
	nest(&cards[1].queue, &cards[0].queue);
	FINDING("lock-order", line);
}

TEST(no_order_is_set_by_a_try_or_by_an_unwitnessed_lock_or_outlasts_its_locks)
{
	struct mtx leaf;

	set_up();
	mtx_init(&leaf, "leaf", NULL, MTX_DEF | MTX_NOWITNESS);
	nest(&leaf, &cards[0].queue);
	nest(&cards[0].queue, &leaf);
	nest(&cards[0].queue, &cards[0].interface);
	mtx_lock(&cards[0].interface);
	CHECK(mtx_trylock(&cards[0].queue));
	for (struct card *card = cards; card < cards + 2; card++) {
		mtx_destroy(&card->queue);
		mtx_destroy(&card->interface);
	}
	set_up();
	nest(&cards[0].interface, &cards[0].queue);
}

TEST(a_sleep_may_hold_only_its_own_mutex_and_giant)
{
	struct mtx giant;

	set_up();
	mtx_init(&giant, "Giant", NULL, MTX_DEF);
	mtx_lock(&giant);
	mtx_lock(&cards[0].queue);
	EQUAL(msleep(&line, &cards[0].queue, 0, "one", 1), EWOULDBLOCK);
	mtx_lock(&cards[0].interface);
	EQUAL(msleep(&line, &cards[0].interface, 0, "two", 1), EWOULDBLOCK);
	FINDING("sleep-under-lock", __LINE__ - 1);
}

static void
tick(void *sleeps)
{
	nest(&cards[0].queue, &cards[0].interface);
	line = __LINE__ + 2;
	if (sleeps != NULL)
		tsleep(&line, 0, "tick", 1);
}

TEST(a_callout_may_lock_but_not_sleep)
{
	set_up();
	busdma_sim_callout(tick, NULL);
	OK(busdma_sim_findings(NULL, NULL));
	busdma_sim_callout(tick, "sleeps");
	FINDING("sleep-in-handler", line);
}
