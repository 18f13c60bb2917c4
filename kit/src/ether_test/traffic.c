/* Sending frames, in counted rounds or as a flood, and keeping count of those that arrive. */
#include <sys/kthread.h>

#include "test.h"

struct busdma_ether_options busdma_ether_options = { .link_patience = 30000, .frame_patience = 15000 };

KIT_MUTEX(test_lock, "ether test");
/* Those who wait for a count to change sleep on this. */
static char arrival;
static uint32_t this_round;
static u_int flooding;
/* The senders share it, so taking it holds the traffic back. */
static struct sx gate;
SX_SYSINIT(gate, &gate, "traffic");

static int
send_frame(const struct port *from, struct label label)
{
	return (busdma_if_send(from->ifp, busdma_ether_frame(from, label)));
}

static int
send_uncounted(const struct port *from, uint32_t number)
{
	return (send_frame(from, (struct label){ UNCOUNTED, number, PLAIN, ETHERMTU }));
}

void
busdma_ether_receive(void *arg, struct mbuf *m)
{
	struct port *port = arg;
	struct label label = { .round = UNCOUNTED };
	const char *fault = busdma_ether_judge(port, m, &label);

	mtx_lock(&test_lock);
	if (fault == NULL && label.round != UNCOUNTED && label.round == this_round) {
		if (label.number < MOST_FRAMES && isclr(port->seen, label.number)) {
			setbit(port->seen, label.number);
			port->arrived++;
		} else if (port->resent-- <= 0) {
			fault = "a number that has come before";
		}
	}
	if (fault != NULL && port->damaged++ == 0)
		if_printf(port->ifp, "a frame of %d bytes has %s\n", m->m_pkthdr.len, fault);
	port->heard++;
	wakeup(&arrival);
	mtx_unlock(&test_lock);
	m_freem(m);
}

/* Waits for a count to reach `wanted`, for as long as it keeps growing. */
static bool
await_count(const int *count, int wanted, int patience)
{
	sbintime_t deadline = 0;

	mtx_lock(&test_lock);
	for (int last = -1; *count < wanted && (*count != last || sbinuptime() < deadline);) {
		if (*count != last)
			deadline = sbinuptime() + patience * tick_sbt;
		last = *count;
		msleep_sbt(&arrival, &test_lock, 0, "frames", deadline, 0, C_ABSOLUTE);
	}
	bool reached = *count >= wanted;
	mtx_unlock(&test_lock);
	return (reached);
}

static int
read_count(const int *count)
{
	mtx_lock(&test_lock);
	int value = *count;
	mtx_unlock(&test_lock);
	return (value);
}

bool
busdma_ether_is_undamaged(const struct port *port)
{
	return (read_count(&port->damaged) == 0 || complain(port, "it has passed up damaged frames", 0));
}

static uint32_t
begin_round(struct port ports[2])
{
	mtx_lock(&test_lock);
	uint32_t round = ++this_round;
	FOREACH_PORT(port, ports) {
		port->arrived = port->resent = 0;
		memset(port->seen, 0, sizeof(port->seen));
	}
	mtx_unlock(&test_lock);
	return (round);
}

/*
 * Sends a frame now and then until one of them gets through, by when no earlier frame is left in the card.
 * Asking for the media makes a driver look at its link.
 */
static bool
await_link(const struct port *from, uint32_t round)
{
	const int interval = hz / 10;

	for (int waited = 0; waited < busdma_ether_options.link_patience; waited += interval) {
		(void)busdma_if_ioctl(from->ifp, SIOCGIFMEDIA, &(struct ifmediareq){ .ifm_count = 0 });
		/* Frames that wait for the link would all go at once, and crowd out the counted ones. */
		if (if_sendq_empty(from->ifp) || waited % hz == 0)
			(void)send_frame(from, (struct label){ round, (uint32_t)(waited / interval), PLAIN, ETHERMTU });
		if (await_count(&from->peer->arrived, 1, interval))
			return (true);
	}
	return (complain(from, "no frame that it sent has arrived", 0));
}

/* Lets frames arrive that have been held back, and the drivers finish with them. */
static void
await_quiet(const struct port *port)
{
	(void)await_count(&port->heard, INT_MAX, hz / 20);
	(void)await_count(&port->peer->heard, INT_MAX, hz / 20);
}

/* ENOBUFS means a full ring or queue. Some drivers then keep the frame, so it may come twice. */
static int
send_when_there_is_room(const struct port *from, struct label label)
{
	const int interval = hz / 100;

	for (int waited = 0;; waited += interval) {
		int error = send_frame(from, label);

		if (error != ENOBUFS || waited >= busdma_ether_options.frame_patience)
			return (error);
		mtx_lock(&test_lock);
		from->peer->resent++;
		mtx_unlock(&test_lock);
		pause("room", interval);
	}
}

/*
 * A driver may take only so many frames for each interrupt, and leave the rest until the next. After a send's
 * burst of segments, TCP would bring that about by sending more.
 */
static bool
await_arrivals(const struct port *from, int wanted, enum kind kind)
{
	const int patience = busdma_ether_options.frame_patience, interval = kind == SEGMENTED ? hz / 50 : patience;

	for (int waited = interval; !await_count(&from->peer->arrived, wanted, interval); waited += interval) {
		if (waited >= patience)
			return (false);
		(void)send_uncounted(from, 1);
	}
	return (true);
}

bool
busdma_ether_exchange(struct port ports[2], int count, enum kind kind, int mtu)
{
	/* A long frame takes several of a ring's buffers. */
	const int window = imax(WINDOW * ETHERMTU / mtu, 1);

	FOREACH_PORT(port, ports) {
		if (!await_link(port, begin_round(ports)))
			return (false);
	}
	await_quiet(ports);
	const uint32_t round = begin_round(ports);
	for (int number = 0; number < count + window; number++) {
		const struct label label = { round, (uint32_t)number, (uint16_t)kind, (uint16_t)mtu };

		FOREACH_PORT(port, ports) {
			if (!await_arrivals(port, number + 1 - window, kind))
				return (complain(port, "frames that it sent have been lost", 0));
			int error = number < count ? send_when_there_is_room(port, label) : 0;
			if (error != 0)
				return (complain(port, "cannot send", error));
		}
	}
	await_quiet(ports);
	return (true);
}

void
busdma_ether_overfill(struct port ports[2], int most)
{
	FOREACH_PORT(port, ports) {
		/* Any longer, and a driver's watchdog would take the card for stuck. */
		const sbintime_t deadline = sbinuptime() + 2 * SBT_1S;
		int sent = 0, error = 0;

		busdma_kit_hold_interrupts(true);
		while (sent < most && sbinuptime() < deadline && (error = send_uncounted(port, (uint32_t)sent)) == 0)
			sent++;
		busdma_kit_hold_interrupts(false);
		if_printf(port->ifp, "took %d frames with no interrupt%s\n", sent, error == 0 ? "" : ", and then refused");
		/* A model that does not look at its ring unasked is asked with each frame. */
		for (int rounds = 0; !if_sendq_empty(port->ifp) && rounds < 100; rounds++) {
			await_quiet(port);
			(void)send_uncounted(port, 1);
		}
		await_quiet(port);
	}
}

/* Sends a frame, or a burst, soon after the last has arrived or seems to be lost. */
static void
flood(void *arg)
{
	const struct port *from = arg;

	for (uint32_t number = 0; atomic_load_int(&flooding); pause("flood", 2)) {
		sx_slock(&gate);
		int wanted = read_count(&from->peer->heard);
		for (int i = 0; i < (busdma_ether_options.bursts ? WINDOW : 1); i++)
			wanted += send_uncounted(from, number++) == 0;
		sx_sunlock(&gate);
		(void)await_count(&from->peer->heard, wanted, hz / 10);
	}
	kthread_exit();
}

bool
busdma_ether_start_flood(struct port ports[2])
{
	const int patience = busdma_ether_options.frame_patience;
	bool flows = true;

	atomic_store_int(&flooding, true);
	FOREACH_PORT(port, ports) {
		if (kthread_add(flood, port, NULL, &port->flooder, 0, 0, "flood") != 0)
			panic("cannot start a thread");
	}
	FOREACH_PORT(port, ports) {
		if (!await_count(&port->heard, read_count(&port->heard) + WINDOW, patience))
			flows = complain(port, "no traffic reaches it", 0);
	}
	return (flows);
}

/*
 * Without -b, a card is stopped with frames of its own still to send and others just setting out towards
 * it, but not while it is passing one up. Many drivers have a race there, which would hide other faults.
 */
void
busdma_ether_prepare_to_stop(const struct port *port)
{
	if (busdma_ether_options.bursts || !atomic_load_int(&flooding))
		return;
	sx_xlock(&gate);
	await_quiet(port);
	for (uint32_t number = 0; number < WINDOW / 2; number++)
		(void)send_uncounted(port, number);
	sx_xunlock(&gate);
}

void
busdma_ether_stop_flood(struct port ports[2])
{
	atomic_store_int(&flooding, false);
	FOREACH_PORT(port, ports)
		kthread_join(port->flooder, 0);
}
