/* What the driver offers the network stack, and what it needs from it. */
#ifndef IF_EM_H
#define IF_EM_H

#include <sys/bus.h>
#include <sys/mbuf.h>

#define ETHER_ADDR_LEN 6

struct em_softc;

/* Runs in the driver's process, with no lock held, and owns the mbuf. */
typedef void em_input_t(void *arg, struct mbuf *m);

int em_attach(device_t dev, int unit, em_input_t *input, void *arg, struct em_softc **scp);
void em_detach(struct em_softc *sc);
const uint8_t *em_address(const struct em_softc *sc);
/* Owns the chain whatever happens. It sleeps while the ring is full. */
int em_transmit(struct em_softc *sc, struct mbuf *m);

/* An mbuf with up to MCLBYTES of its own, within one page; or NULL. */
struct mbuf *m_alloc(int len);
void m_freem(struct mbuf *m);

#endif
