/* For a test program: the stack's side of the kit, which stands where FreeBSD has system calls. */
#ifndef BUSDMA_KIT_KIT_H
#define BUSDMA_KIT_KIT_H

#include <sys/conf.h>

#include <net/if_var.h>

#include <dev/pci/pcivar.h>

/* The interface that the device's driver has attached, or NULL. Give it back with if_rele(). */
if_t busdma_if_find(device_t dev);

/* It runs on the driver's thread, and owns the frame. */
typedef void busdma_receiver_t(void *arg, struct mbuf *m);
/* Frames are freed until there is a receiver. Set it before the interface is up. */
void busdma_if_receive(if_t ifp, busdma_receiver_t *receiver, void *arg);

/* These three may race with a detach, which waits for them; after it they give ENXIO. */

/* Sends a whole frame, and owns it whatever happens. ENETDOWN unless the interface is running. */
int busdma_if_send(if_t ifp, struct mbuf *m);
/* As `ifconfig up` and `ifconfig down`. */
int busdma_if_set_up(if_t ifp, bool up);
int busdma_if_ioctl(if_t ifp, u_long command, void *data);

/* What make_dev(9) has made with that name, or NULL. */
struct cdev *busdma_cdev_find(const char *name);

#endif
