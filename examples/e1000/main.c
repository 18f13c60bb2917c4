/*
 * Two cards on one hub send each other frames, and every byte is checked.
 *
 *     e1000                    QEMU's cards, on the machine that BUSDMA_MACHINE names
 *     e1000 ADDRESS ADDRESS    two that are bound to vfio-pci
 */
#include <busdma/freebsd.h>
#include <string.h>

#include "if_em.h"

#define FRAMES 200
/* A card drops what does not fit in its ring, so no more than this many are on their way. */
#define WINDOW 24
#define HEADER 14
#define MAX_FRAME 1514

static struct port {
	struct em_softc *sc;
	uint8_t address[ETHER_ADDR_LEN];
	int received, intact;
} ports[2];
static struct mtx stack_mtx;

/* Builds a port's nth frame, and returns its length. */
static int
make_frame(int from, int nth, char frame[MAX_FRAME])
{
	int len = nth == 0 ? MAX_FRAME : 60 + (nth - 1) * 197 % (MAX_FRAME - 60);

	memcpy(frame, ports[!from].address, ETHER_ADDR_LEN);
	memcpy(frame + ETHER_ADDR_LEN, ports[from].address, ETHER_ADDR_LEN);
	memcpy(frame + 2 * ETHER_ADDR_LEN, "\x88\xb5", 2); /* the EtherType for experiments */
	for (int i = HEADER; i < len; i++)
		frame[i] = (char)(i % 251 + nth * 7 + from);
	return (len);
}

/* Sends it as a chain: the header, and each half of the rest. */
static int
send_frame(int from, int nth)
{
	char frame[MAX_FRAME];
	const int len = make_frame(from, nth, frame), cuts[] = { 0, HEADER, len / 2, len };
	struct mbuf *chain = NULL;

	for (int i = 2; i >= 0; i--) {
		struct mbuf *m = m_alloc(cuts[i + 1] - cuts[i]);

		if (m == NULL) {
			m_freem(chain);
			return (ENOMEM);
		}
		memcpy(mtod(m, char *), frame + cuts[i], (size_t)m->m_len);
		m->m_pkthdr.len = len;
		m->m_next = chain;
		chain = m;
	}
	return (em_transmit(ports[from].sc, chain));
}

static void
input(void *arg, struct mbuf *m)
{
	struct port *port = arg;
	char frame[MAX_FRAME];

	mtx_lock(&stack_mtx);
	int len = make_frame(port == &ports[0], port->received++, frame);
	port->intact += m->m_len == len && memcmp(mtod(m, char *), frame, (size_t)len) == 0;
	wakeup(ports);
	mtx_unlock(&stack_mtx);
	m_freem(m);
}

static int
await_frames(int count)
{
	int error = 0;

	mtx_lock(&stack_mtx);
	while (error == 0 && (ports[0].received < count || ports[1].received < count))
		error = msleep(ports, &stack_mtx, 0, "frames", 10 * hz);
	mtx_unlock(&stack_mtx);
	return (error);
}

static int
exchange(void)
{
	int error = 0;

	for (int i = 0; i < 2; i++)
		memcpy(ports[i].address, em_address(ports[i].sc), ETHER_ADDR_LEN);
	for (int i = 0; error == 0 && i < 2 * FRAMES; i++) {
		/* QEMU holds frames back for a card's first second, and later ones can overtake them. */
		error = await_frames(i / 2 == 1 ? 1 : i / 2 - WINDOW);
		if (error == 0)
			error = send_frame(i % 2, i / 2);
	}
	if (error == 0)
		error = await_frames(FRAMES);
	mtx_lock(&stack_mtx);
	for (int i = 0; i < 2; i++) {
		printf("em%d: %d of %d frames arrived intact\n", i, ports[i].intact, FRAMES);
		if (error == 0 && ports[i].intact != FRAMES)
			error = EIO;
	}
	mtx_unlock(&stack_mtx);

	EVENTHANDLER_INVOKE(shutdown_pre_sync, 0);
	EVENTHANDLER_INVOKE(shutdown_post_sync, 0);
	return (error == 0 && send_frame(0, 0) != ENETDOWN ? EIO : error);
}

int
main(int argc, char **argv)
{
	static const char *const cards[] = { "e1000,netdev=a,romfile=", "e1000,netdev=b,romfile=" };
	device_t devs[2] = { NULL, NULL };

	if (argc != 1 && argc != 3) {
		fprintf(stderr, "usage: e1000 [ADDRESS ADDRESS]\n");
		return (2);
	}
	mtx_init(&stack_mtx, "stack", NULL, MTX_DEF);
	int error = argc == 1 ? busdma_qemu_open(cards, 2, NULL, devs) : 0;
	for (int i = 0; error == 0 && i < 2; i++) {
		if (argc == 3)
			error = busdma_vfio_open(argv[i + 1], &devs[i]);
		if (error == 0)
			error = em_attach(devs[i], i, input, &ports[i], &ports[i].sc);
	}
	if (error == 0)
		error = exchange();
	if (error != 0)
		fprintf(stderr, "e1000: %s\n", strerror(error));
	for (int i = 0; i < 2; i++) {
		if (ports[i].sc != NULL)
			em_detach(ports[i].sc);
		if (devs[i] != NULL)
			busdma_device_close(devs[i]);
	}
	return (error != 0);
}
