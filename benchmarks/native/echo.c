/* The floor: sends each datagram back, a batch at a time, and does nothing else. Usage: echo PORT */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BATCH = 64, SIZE = 576 };

int main(int count, char **arguments)
{
    static unsigned char data[BATCH][SIZE];
    struct mmsghdr messages[BATCH];
    struct sockaddr_in peers[BATCH];
    struct iovec parts[BATCH];
    struct sockaddr_in own = {AF_INET, htons(count > 1 ? atoi(arguments[1]) : 0), {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer = 4 << 20, probe = IP_PMTUDISC_PROBE;
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    setsockopt(fd, IPPROTO_IP, IP_MTU_DISCOVER, &probe, sizeof probe); /* as the server does */
    if (bind(fd, (struct sockaddr *)&own, sizeof own) < 0)
        return perror("bind"), 1;
    for (int received = BATCH;;) {
        for (int i = 0; i < received; i++) {
            parts[i] = (struct iovec){data[i], SIZE};
            messages[i].msg_hdr = (struct msghdr){&peers[i], sizeof peers[i], &parts[i], 1};
        }
        if ((received = recvmmsg(fd, messages, BATCH, MSG_WAITFORONE, NULL)) < 0)
            return perror("recvmmsg"), 1;
        for (int i = 0; i < received; i++) {
            data[i][2] |= 0x80;
            parts[i].iov_len = messages[i].msg_len;
        }
        sendmmsg(fd, messages, (unsigned)received, 0);
    }
}
