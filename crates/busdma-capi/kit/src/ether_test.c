/*
 * A test for any Ethernet driver. It is the main() of a program that has none of its own. Two cards that
 * are wired together send each other frames, and every byte that arrives is checked.
 */
#include <sys/kthread.h>

#include <net/ethernet.h>

#include <busdma/kit.h>

#include <unistd.h>

#include "private.h"

#define USAGE										\
	"usage: %s [-b] [-n FRAMES] MODEL[,OPTION...]   two of QEMU's cards, such as e1000\n" \
	"       %s [-b] [-n FRAMES] ADDRESS ADDRESS     two that are bound to vfio-pci\n"	\
	"-b makes traffic come in bursts, and stops the cards in the middle of one\n"

/* Enough to go round a ring of 256. */
#define DEFAULT_FRAMES 300
#define MOST_FRAMES 100000
/* A card drops what does not fit in its ring, so no more than this many are on their way to it. */
#define WINDOW 8
#define SHORTEST (ETHER_MIN_LEN - ETHER_CRC_LEN)
#define LONGEST (ETHER_MAX_LEN - ETHER_CRC_LEN)
#define ETHERTYPE_EXPERIMENT 0x88b5
/* The round of frames that may be lost. */
#define UNCOUNTED 0

/* A frame's other bytes, and its length, follow from these. */
struct frame_header {
	struct ether_header ether;
	uint32_t round, number;
} __packed;

static struct port {
	device_t dev;
	if_t ifp;
	if_transmit_fn_t transmit; /* the driver's */
	uint8_t address[ETHER_ADDR_LEN];
	struct thread *flooder;

	/* The mutex guards these, and the test sleeps on `ports` for them to change. */
	int heard, damaged; /* of any round */
	int arrived;        /* of this round */
	uint8_t seen[howmany(MOST_FRAMES, NBBY)];
} ports[2];

#define FOREACH_PORT(port) for (struct port *port = ports; port != ports + 2; port++)
#define PEER(port) (&ports[(port) == ports])

KIT_MUTEX(test_lock, "ether test");
static uint32_t this_round;
static u_int flooding;
/* The senders share it, so taking it holds the traffic back. */
static struct sx gate;
SX_SYSINIT(gate, &gate, "traffic");

static int frames = DEFAULT_FRAMES;
static bool bursts;
/* Stands between the stack and the driver, where a model of QEMU's differs from its chip. */
static if_transmit_fn_t workaround;
/* In ticks: for a link to come up, and for the next frame. */
static int link_patience = 30000, frame_patience = 15000;

static bool
complain(const struct port *port, const char *what, int error)
{
	fprintf(stderr, "card %d: %s%s%s\n", (int)(port - ports), what, error == 0 ? "" : ": ",
	    error == 0 ? "" : strerror(error));
	return (false);
}

/* Returns its length. */
static int
make_frame(const struct port *from, uint32_t round, uint32_t number, uint8_t frame[LONGEST])
{
	static const int edges[] = { LONGEST, SHORTEST, SHORTEST + 1, LONGEST - 1, MHLEN, MHLEN + 1 };
	int len = number < nitems(edges) ? edges[number] :
	    (int)(SHORTEST + number * 197 % (LONGEST - SHORTEST + 1));
	struct frame_header header = { .ether.ether_type = htons(ETHERTYPE_EXPERIMENT),
		.round = round, .number = number };

	memcpy(header.ether.ether_dhost, PEER(from)->address, ETHER_ADDR_LEN);
	memcpy(header.ether.ether_shost, from->address, ETHER_ADDR_LEN);
	memcpy(frame, &header, sizeof(header));
	for (int i = sizeof(header); i < len; i++)
		frame[i] = (uint8_t)((u_int)i % 251 + number * 7 + round);
	return (len);
}

/*
 * Cuts a frame into a chain, whose first mbuf has the whole Ethernet header. The longer chains are too
 * long for most cards, so the driver must shorten them, and some have empty mbufs.
 */
static struct mbuf *
make_chain(const uint8_t *frame, int len, uint32_t number)
{
	static const int lengths[] = { 1, 2, 3, 1, 5, 2, 9, 17, 1, 40, 70 };
	int count = lengths[number % nitems(lengths)], rest = len - ETHER_HDR_LEN, start = 0;
	struct mbuf *first = NULL, **link = &first;

	for (int i = 1; i <= count; i++) {
		int end = ETHER_HDR_LEN + rest * i / count, misalignment = (int)((number + (u_int)i) % 4);
		struct mbuf *m = m_getjcl(M_WAITOK, MT_DATA, i == 1 ? M_PKTHDR : 0,
		    misalignment + end - start > MLEN ? MCLBYTES : 0);

		m->m_pkthdr.len = len;
		m->m_data += misalignment;
		m->m_len = end - start;
		memcpy(m->m_data, frame + start, (size_t)m->m_len);
		start = end;
		*link = m;
		link = &m->m_next;
	}
	return (first);
}

static int
send_frame(const struct port *from, uint32_t round, uint32_t number)
{
	uint8_t frame[LONGEST];
	int len = make_frame(from, round, number, frame);

	return (busdma_if_send(from->ifp, make_chain(frame, len, number)));
}

/* What is wrong with a frame, or NULL. */
static const char *
judge(const struct port *port, struct mbuf *m, struct frame_header *header)
{
	uint8_t frame[LONGEST], expected[LONGEST];
	int len = m->m_pkthdr.len;

	if (len < SHORTEST || len > LONGEST || (int)m_length(m, NULL) != len)
		return ("an impossible length");
	m_copydata(m, 0, len, (caddr_t)frame);
	memcpy(header, frame, sizeof(*header));
	if (make_frame(PEER(port), header->round, header->number, expected) != len)
		return ("the wrong length");
	return (memcmp(frame, expected, (size_t)len) != 0 ? "the wrong bytes" : NULL);
}

static void
receive(void *arg, struct mbuf *m)
{
	struct port *port = arg;
	struct frame_header header = { .round = UNCOUNTED };
	const char *fault = judge(port, m, &header);

	mtx_lock(&test_lock);
	if (fault == NULL && header.round != UNCOUNTED && header.round == this_round) {
		if (header.number >= MOST_FRAMES || isset(port->seen, header.number)) {
			fault = "a number that has come before";
		} else {
			setbit(port->seen, header.number);
			port->arrived++;
		}
	}
	if (fault != NULL && port->damaged++ == 0)
		if_printf(port->ifp, "a frame of %d bytes has %s\n", m->m_pkthdr.len, fault);
	port->heard++;
	wakeup(ports);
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
		msleep_sbt(ports, &test_lock, 0, "frames", deadline, 0, C_ABSOLUTE);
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

/* Sends a frame now and then until one gets through. Asking for the media makes a driver look at its link. */
static bool
await_link(const struct port *from)
{
	const int interval = hz / 10, wanted = read_count(&PEER(from)->heard) + 1;

	for (int waited = 0; waited < link_patience; waited += interval) {
		(void)busdma_if_ioctl(from->ifp, SIOCGIFMEDIA, &(struct ifmediareq){ .ifm_count = 0 });
		/* Frames that wait for the link would all go at once, and crowd out the counted ones. */
		if (if_sendq_empty(from->ifp) || waited % hz == 0)
			(void)send_frame(from, UNCOUNTED, 1);
		if (await_count(&PEER(from)->heard, wanted, interval))
			return (true);
	}
	return (complain(from, "no frame that it sent has arrived", 0));
}

/* Lets frames arrive that have been held back, and the drivers finish with them. */
static void
await_quiet(void)
{
	FOREACH_PORT(port)
		(void)await_count(&port->heard, INT_MAX, hz / 20);
}

/* Every frame must arrive, once and intact. */
static bool
exchange(int count)
{
	FOREACH_PORT(port) {
		if (!await_link(port))
			return (false);
	}
	await_quiet();
	mtx_lock(&test_lock);
	uint32_t round = ++this_round;
	FOREACH_PORT(port) {
		port->arrived = 0;
		memset(port->seen, 0, sizeof(port->seen));
	}
	mtx_unlock(&test_lock);

	for (int number = 0; number < count + WINDOW; number++) {
		FOREACH_PORT(port) {
			if (!await_count(&PEER(port)->arrived, number + 1 - WINDOW, frame_patience))
				return (complain(port, "frames that it sent have been lost", 0));
			int error = number < count ? send_frame(port, round, (uint32_t)number) : 0;
			if (error != 0)
				return (complain(port, "cannot send", error));
		}
	}
	await_quiet();
	return (true);
}

/* Sends a frame, or a burst, soon after the last has arrived or seems to be lost. */
static void
flood(void *arg)
{
	const struct port *from = arg;

	for (uint32_t number = 0; atomic_load_int(&flooding); pause("flood", 2)) {
		sx_slock(&gate);
		int wanted = read_count(&PEER(from)->heard);
		for (int i = 0; i < (bursts ? WINDOW : 1); i++)
			wanted += send_frame(from, UNCOUNTED, number++) == 0;
		sx_sunlock(&gate);
		(void)await_count(&PEER(from)->heard, wanted, hz / 10);
	}
	kthread_exit();
}

static bool
start_flood(void)
{
	bool flows = true;

	atomic_store_int(&flooding, true);
	FOREACH_PORT(port) {
		if (kthread_add(flood, port, NULL, &port->flooder, 0, 0, "flood") != 0)
			panic("cannot start a thread");
	}
	FOREACH_PORT(port) {
		if (!await_count(&port->heard, read_count(&port->heard) + WINDOW, frame_patience))
			flows = complain(port, "no traffic reaches it", 0);
	}
	return (flows);
}

/*
 * Without -b, a card is stopped with frames of its own still to send and others just setting out towards
 * it, but not while it is passing one up. Many drivers have a race there, which would hide other faults.
 */
static void
prepare_to_stop(const struct port *port)
{
	if (bursts || !atomic_load_int(&flooding))
		return;
	sx_xlock(&gate);
	await_quiet();
	for (uint32_t number = 0; number < WINDOW / 2; number++)
		(void)send_frame(port, UNCOUNTED, number);
	sx_xunlock(&gate);
}

static void
stop_flood(void)
{
	atomic_store_int(&flooding, false);
	FOREACH_PORT(port)
		kthread_join(port->flooder, 0);
}

/* QEMU's tulip does not poll its ring as the real chip does, so it is told after each frame. */
static int
transmit_and_demand_poll(if_t ifp, struct mbuf *m)
{
	const bus_size_t csr1 = 0x08;
	const struct port *port = &ports[ifp == ports[1].ifp];
	int error = port->transmit(ifp, m);
	struct resource *regs = busdma_kit_resource_find(port->dev, SYS_RES_IOPORT, PCIR_BAR(0));

	if (regs == NULL)
		regs = busdma_kit_resource_find(port->dev, SYS_RES_MEMORY, PCIR_BAR(1));
	bus_write_4(regs, csr1, 1);
	return (error);
}

/*
 * QEMU's i8255x marks a frame as complete before it has written it, so no frame may be sent while
 * either card's interrupt handler is looking for one.
 */
static int
transmit_between_interrupts(if_t ifp, struct mbuf *m)
{
	sx_xlock(busdma_kit_handler_lock);
	int error = ports[ifp == ports[1].ifp].transmit(ifp, m);
	sx_xunlock(busdma_kit_handler_lock);
	return (error);
}

static void
choose_workaround(const char *model)
{
	static struct sx handler_lock;

	if (strncmp(model, "tulip", strlen("tulip")) == 0) {
		workaround = transmit_and_demand_poll;
	} else if (strncmp(model, "i825", strlen("i825")) == 0 || strncmp(model, "i828", strlen("i828")) == 0) {
		sx_init_flags(&handler_lock, "interrupt handlers", SX_RECURSE);
		busdma_kit_handler_lock = &handler_lock;
		workaround = transmit_between_interrupts;
	}
}

static bool
attach(struct port *port)
{
	int error = device_probe_and_attach(port->dev);

	if (error != 0)
		return (complain(port, "no driver has attached to it", error));
	if ((port->ifp = busdma_if_find(port->dev)) == NULL)
		return (complain(port, "its driver has not called ether_ifattach()", 0));
	memcpy(port->address, IF_LLADDR(port->ifp), ETHER_ADDR_LEN);
	busdma_if_receive(port->ifp, receive, port);
	port->transmit = if_gettransmitfn(port->ifp);
	if (workaround != NULL)
		if_settransmitfn(port->ifp, workaround);
	return (true);
}

static bool
detach_both(void)
{
	bool detached = true;

	FOREACH_PORT(port) {
		prepare_to_stop(port);
		int error = device_detach(port->dev);
		if (error != 0)
			detached = complain(port, "cannot detach", error);
	}
	return (detached);
}

static void
release_interfaces(void)
{
	FOREACH_PORT(port) {
		if (port->ifp != NULL)
			if_rele(port->ifp);
		port->ifp = NULL;
	}
}

static bool
set_both_up(bool up)
{
	FOREACH_PORT(port) {
		if (!up)
			prepare_to_stop(port);
		int error = busdma_if_set_up(port->ifp, up);
		if (error != 0 || ((if_getdrvflags(port->ifp) & IFF_DRV_RUNNING) != 0) != up)
			return (complain(port, up ? "it has not come up" : "it has not gone down", error));
	}
	return (true);
}

static bool
attach_both(void)
{
	return (attach(&ports[0]) && attach(&ports[1]) && set_both_up(true));
}

/* After the first step, a few frames show that the cards work. */
static bool
exchange_few(void)
{
	return (exchange(imin(frames, 3 * WINDOW)));
}

static bool
frames_pass_both_ways(void)
{
	return (attach_both() && exchange(frames));
}

static bool
down_and_up_when_idle(void)
{
	return (set_both_up(false) && set_both_up(true) && exchange_few());
}

static bool
detach_when_idle_and_attach_again(void)
{
	if (!detach_both())
		return (false);
	release_interfaces();
	return (attach_both() && exchange_few());
}

static bool
down_and_up_under_traffic(void)
{
	bool passed = start_flood() && set_both_up(false) && set_both_up(true);

	stop_flood();
	return (passed && exchange_few());
}

static bool
detach_under_traffic(void)
{
	bool passed = start_flood() && detach_both();

	stop_flood();
	return (passed);
}

static bool
run_steps(void)
{
#define STEP(function) { #function, function }
	static const struct {
		const char *name;
		bool (*run)(void);
	} steps[] = {
		STEP(frames_pass_both_ways),
		STEP(down_and_up_when_idle),
		STEP(detach_when_idle_and_attach_again),
		STEP(down_and_up_under_traffic),
		STEP(detach_under_traffic),
	};
	bool passed = true;

	for (size_t i = 0; passed && i < nitems(steps); i++) {
		passed = steps[i].run();
		FOREACH_PORT(port) {
			if (read_count(&port->damaged) != 0)
				passed = complain(port, "it has passed up damaged frames", 0);
		}
		printf("%s %s\n", passed ? "ok" : "FAILED", steps[i].name);
	}
	return (passed);
}

static int
open_qemu(const char *model, device_t devs[2])
{
	char descriptions[2][256];

	for (int i = 0; i < 2; i++) {
		if (snprintf(descriptions[i], sizeof(descriptions[i]), "%s,netdev=port%d,romfile=", model,
		    i) >= (int)sizeof(descriptions[i]))
			return (ENAMETOOLONG);
	}
	choose_workaround(model);
	return (busdma_qemu_open((const char *[]){ descriptions[0], descriptions[1] }, 2, NULL, devs));
}

static bool
parse_options(int argc, char **argv)
{
	for (int option; (option = getopt(argc, argv, "bn:")) != -1;) {
		if (option == 'b') {
			bursts = true;
			continue;
		}
		char *end;
		long count = option == 'n' ? strtol(optarg, &end, 10) : 0;

		if (count < 1 || count > MOST_FRAMES || *end != '\0')
			return (false);
		frames = (int)count;
	}
	return (argc - optind == 1 || argc - optind == 2);
}

int
main(int argc, char **argv)
{
	const char *machine = getenv("BUSDMA_MACHINE");
	device_t devs[2] = { NULL, NULL };
	int error;

	if (!parse_options(argc, argv)) {
		fprintf(stderr, USAGE, argv[0], argv[0]);
		return (2);
	}
	/* When a failure is being injected, losses are expected and what counts is the teardown. */
	if (machine != NULL && strstr(machine, "fail-nth") != NULL) {
		link_patience /= 10;
		frame_patience /= 30;
	}
	if (argc - optind == 1)
		error = open_qemu(argv[optind], devs);
	else if ((error = busdma_vfio_open(argv[optind], &devs[0])) == 0)
		error = busdma_vfio_open(argv[optind + 1], &devs[1]);
	if (error != 0) {
		fprintf(stderr, "cannot open the cards: %s\n", strerror(error));
		return (2);
	}

	FOREACH_PORT(port)
		port->dev = devs[port - ports];
	bool passed = run_steps();
	if (!detach_both())
		return (1);
	release_interfaces();
	FOREACH_PORT(port)
		busdma_device_close(port->dev);
	return (passed ? 0 : 1);
}
